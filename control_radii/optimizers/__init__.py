"""General minimizers, which know nothing of models or measures.

It may import `linalg` and `progress`.
"""
