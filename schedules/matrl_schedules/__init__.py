"""What a schedule is, and how one is run, checked and stored. Private to matrl_fn."""
