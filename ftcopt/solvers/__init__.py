"""The only doors to LP, QP, SDP and NLP solvers, and interval bounds."""
