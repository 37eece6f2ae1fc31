"""The contest of policies: four tasks, every contender tuned on each, then fresh seeds."""
