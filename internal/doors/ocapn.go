package doors

func ocapnDoor() ferry { return ferry{} }
