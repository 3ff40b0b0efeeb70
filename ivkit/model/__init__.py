"""From a user's data to a clean sample: the `Model`, its checks, and what each method supports."""
