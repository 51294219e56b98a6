"""Methods that only multiply by the operator, and so need no linear solve on any grid."""
