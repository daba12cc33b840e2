"""A sitting as part of a data set in the Brain Imaging Data Structure, BIDS. See docs/bids.md."""
