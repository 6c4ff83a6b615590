"""The MLflow store, uploads and the UI."""
