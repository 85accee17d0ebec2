"""The one linear-Gaussian system, with its Kalman filter and smoother."""
