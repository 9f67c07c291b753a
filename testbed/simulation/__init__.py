"""`ndnweave simulate`: a model of whole requests, with no packets."""
