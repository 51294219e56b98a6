"""Speed and accuracy, measured side by side. Run each module with python -m."""
