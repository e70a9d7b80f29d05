"""Linear algebra in place, on the leading rows and columns of a record's arrays.

Start at `_vectors.py`. `_matrices.py` has products, `_orthogonal.py` has Gram-Schmidt and Jacobi,
and `_factorisations.py` has Cholesky, LU and inverses. A result is the first argument. Of a
Hermitian matrix, only the lower triangle counts unless a function says otherwise.
"""
