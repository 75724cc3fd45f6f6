serve data.img
