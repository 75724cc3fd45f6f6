semel format data.img --device file
semel format served.img --device file
serve served.img
