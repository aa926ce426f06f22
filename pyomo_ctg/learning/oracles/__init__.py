"""Where labels come from: the tail's tree or one stage, solved on workers and kept in a checkpoint."""
