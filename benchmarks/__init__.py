"""Speed, memory and accuracy, each against a peer or an exact answer in the same run."""
