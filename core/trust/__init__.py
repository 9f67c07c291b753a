"""Who published a content: NDN keys, signatures and certificates, through python-ndn."""
