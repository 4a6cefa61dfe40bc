"""The few operations that message passing spends its time in, for up to 9 states."""
