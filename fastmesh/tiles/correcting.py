def corrected():
    pass
