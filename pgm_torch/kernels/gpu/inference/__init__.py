"""The few operations that message passing spends its time in, in float32."""
