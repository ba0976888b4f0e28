module github.com/bindertrace/bindertrace

go 1.26
