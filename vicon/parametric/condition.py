def condition(family, proved):
    return ""
