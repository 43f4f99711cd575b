package doors

func pimpDoor() ferry { return ferry{} }
