<!-- A four-joint arm with position servos, on the floor beside a cabinet. -->
<mujoco model="cell">
  <compiler angle="radian"/>
  <option integrator="implicitfast"/>
  <default>
    <joint axis="0 1 0" armature="0.1" damping="0.5"/>
    <position kp="600" kv="60" forcerange="-80 80"/>
  </default>
  <worldbody>
    <geom name="floor" type="plane" size="2 2 1"/>
    <body name="cabinet" pos="0.5 0 0.4"><geom type="box" size="0.15 0.4 0.4"/></body>
    <body name="base">
      <geom type="cylinder" size="0.07 0.05" pos="0 0 0.05"/>
      <body name="turret" pos="0 0 0.17">
        <joint name="pan" axis="0 0 1" range="-2.8 2.8"/>
        <geom size="0.055"/>
        <body name="upper_arm">
          <joint name="shoulder" range="-1.6 1.6"/>
          <geom type="capsule" size="0.03" fromto="0 0 0.03 0 0 0.35"/>
          <body name="forearm" pos="0 0 0.35">
            <joint name="elbow" range="-2.4 2.4"/>
            <geom type="capsule" size="0.025" fromto="0 0 0 0 0 0.3"/>
            <body name="tool" pos="0 0 0.3">
              <joint name="wrist" range="-2 2"/>
              <geom type="capsule" size="0.02" fromto="0 0 0 0 0 0.15"/>
            </body>
          </body>
        </body>
      </body>
    </body>
  </worldbody>
  <actuator>
    <position joint="pan"/>
    <position joint="shoulder"/>
    <position joint="elbow"/>
    <position joint="wrist"/>
  </actuator>
</mujoco>
