def cards():
    return ()
