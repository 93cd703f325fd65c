"""From a study to its trials: plan, compile, and spread over cores, devices and machines."""
