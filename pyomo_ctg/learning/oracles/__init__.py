"""Where labels come from: a tree or one stage, solved on workers and kept in a checkpoint."""
