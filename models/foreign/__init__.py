"""Any ``pm.Model``, fitted and judged like the zoo's own."""
