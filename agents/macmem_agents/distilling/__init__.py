"""`distil`: from any policy, the teacher, to a small protocol, the student."""
