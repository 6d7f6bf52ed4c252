"""Direct solves with a large square Jacobian whose entries are mostly zero."""
