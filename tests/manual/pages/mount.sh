allow_loop_devices
overlay /etc
echo user_allow_other >> /etc/fuse.conf

# The second example begins in an empty folder.
before 'semel format disk.img' 'stop_all; rmdir mnt'
