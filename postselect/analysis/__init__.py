"""From records to numbers. Analysis sees only what an experimenter sees."""
