"""Linear mixed models by restricted maximum likelihood (Laird and Ware 1982; Harville 1977).

    y_j = X_j b + Z_j u_j + e_j,    var(u_j) = s^2 Psi,    var(e_j) = s^2 W_j^-1

Cluster j has a random intercept, or an intercept and a slope. In the shapes, J counts the clusters,
q their random effects, m = q (q + 1) / 2 the entries of Psi, and k the columns of A = [X y].
"""
