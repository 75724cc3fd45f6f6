make_mqsim_trace tpcc-small.trace
