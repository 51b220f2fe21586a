"""From a trade's dates and past fixings to the contract that is left of it today.

`rules.remaining` takes a `draft.Draft`. Each contract that can have a past has one short rule.
"""
