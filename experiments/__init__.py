"""What is behind the docs' figures. Run each as `python -m experiments.GROUP.NAME`."""
