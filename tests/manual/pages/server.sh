echo sesame > password

# The example of systemd installs files and adds a user.
overlay /etc
overlay /usr/local
overlay /var

# The config names the port that the first example took.
before 'listen = ' stop_all

# In place of systemctl.
at_end() {
  local unit=/etc/systemd/system/semel.service
  systemd-analyze verify $unit
  keep_running "setpriv --reuid semel --regid semel --clear-groups $(sed -n 's/^ExecStart=//p' $unit)"
  [[ $(redis-cli SET colour red) = OK ]]
}
