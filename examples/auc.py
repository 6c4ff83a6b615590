"""An example measure, for a linear model with held-out rows."""

from sklearn.metrics import roc_auc_score


def auc(problem, w, test):
    X, y = test
    return roc_auc_score(y, X @ w)
