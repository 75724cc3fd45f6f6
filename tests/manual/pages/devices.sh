allow_loop_devices
make_drive /dev/nvme1n1
