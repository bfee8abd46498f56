"""What makes Debian and Ringside an appliance: set-up, disks, updates and the console."""
