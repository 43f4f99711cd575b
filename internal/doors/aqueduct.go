package doors

func aqueductDoor() ferry { return ferry{} }
