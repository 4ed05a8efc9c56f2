(* Lets a rig run only while rigwatch permits it. Call it every 10 ms or so. *)
FUNCTION_BLOCK RigwatchGuard
VAR_INPUT
    Permit : UDINT;      (* the latest number on rigwatch/rig/permit, or 0 before the first *)
    Stopped : BOOL;      (* the latest message on rigwatch/rig/estop says "stop": true *)
    StartButton : BOOL;
END_VAR
VAR_OUTPUT
    MayRun : BOOL;       (* FALSE: take away the wind and the waves, and feather the blades *)
END_VAR
VAR                      (* none of these may be retained across a power cut *)
    LastPermit : UDINT;
    HasPermit : BOOL;
    Changed : BOOL;
    Changes : USINT;
    Alive : TOF;
    Released : BOOL;
END_VAR

(* The first number may be left over. After it any change counts, since rigwatch may restart. *)
Changed := HasPermit AND (Permit <> LastPermit);
HasPermit := HasPermit OR (Permit <> 0);
LastPermit := Permit;
Alive(IN := Changed, PT := T#500MS);
IF NOT Alive.Q THEN
    Changes := 0;
ELSIF Changed AND (Changes < 2) THEN
    Changes := Changes + 1;
END_IF;

(* Once off, it stays off until a fresh press. A button that is down at power-up may be stuck. *)
MayRun := (Changes = 2) AND (NOT Stopped) AND (MayRun OR (StartButton AND Released));
Released := NOT StartButton;
END_FUNCTION_BLOCK
