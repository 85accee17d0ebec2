"""What is done with a station. A protocol cannot tell a twin from hardware."""
