"""What each kind of result claims, put to the exact tests and worded.

Each `prove` takes a result and `problem`, the record of its question (see `models.question`), and
returns a `Proof`. The result's fields are not trusted: a NaN or a wrong shape refutes a claim.
Wherever a test has slack, the note of its claim says so.

It may import the rest of `exact`, and `results`.
"""
