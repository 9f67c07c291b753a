"""What `simulate` and `testbed compare` share: strategies, workloads, results and reports."""
