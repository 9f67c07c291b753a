"""`ndnweave site`: runs the daemons of one site's folder."""
