"""From ADC samples to images."""
