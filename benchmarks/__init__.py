"""Speed as a ratio to a peer in the same run. Run them all with: python -m benchmarks"""
