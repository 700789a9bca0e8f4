"""The only doors to LP, QP, SDP and NLP solvers."""
