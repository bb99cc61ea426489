"""What is believed of the field before a shot is seen."""

# The values of `prior.kind`, and for each the module of this folder that has `choose(findings) -> Choice`.
# Modules are only named, so that reading a config imports no NumPy.
PRIORS = {
    "pooled": "pooled",
    "learned": "learned",
    "null-rule": "null_rule",
}
