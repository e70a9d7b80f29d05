def point_change(*a):
    raise NotImplementedError
