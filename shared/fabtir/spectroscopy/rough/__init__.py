"""What an imperfect instrument or gas leaves in a fit: room for it, and a diagnosis of it.

An engine's fit comes first. If that leaves more than noise, `refit` fits again with a supple
baseline and with less trust in the references, and `suspects` asks what else would explain the
rest. See docs/mathematics.md, "Imperfect instruments".
"""
