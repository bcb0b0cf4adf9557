"""Forms: everything that a candidate's score depends on, fixed."""
