_target_: shufflevr.terms.GroupL1
name: group_l1
strength: 0.001
groups: 2 # the size of consecutive groups, or a list with the group of each weight
