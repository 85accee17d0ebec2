"""Records with no final outcome: their spectrum, their resonances, and how well they can be predicted."""
