"""The named methods. A new one is a file here and an entry in `METHODS`."""

from vicon.methods import eg, ipr_eg, ir_eg_mm, ir_eg_sm, isr_cvx, isr_ncvx
from vicon.methods.method import Method

METHODS: dict[str, Method] = {
    module.METHOD.name: module.METHOD
    for module in (eg, ir_eg_mm, ir_eg_sm, ipr_eg, isr_cvx, isr_ncvx)
}
