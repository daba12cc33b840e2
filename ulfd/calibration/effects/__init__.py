"""One kind of unknown a file. To add one, write its file and name it in `catalogue`."""
