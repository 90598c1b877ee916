class Recourse:
    pass


def with_recourse(loss):
    return loss
