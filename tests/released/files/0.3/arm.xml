<mujoco><compiler angle="radian"/><option integrator="implicitfast"/>
<default><joint axis="0 1 0" armature="0.1" damping="0.5"/>
 <default class="finger"><joint type="slide" range="0 0.035"/>
  <geom type="box" size="0.01 0.006 0.025" pos="0 0 0.005" condim="4" friction="2 0.05"/></default>
 <default class="bar"><joint range="-0.1 0.8"/><geom type="capsule" size="0.004" fromto="0 0 0 0 0 0.035"/></default>
</default>
<worldbody><geom name="floor" type="plane" size="2 2 1"/>
<body name="base" pos="0 0 0"><geom type="cylinder" size="0.07 0.05" pos="0 0 0.05"/>
 <body name="turret" pos="0 0 0.17">
  <joint name="pan" axis="0 0 1" range="-2.8 2.8"/><geom size="0.055"/>
  <body name="upper">
   <joint name="lift" range="-1.6 1.6"/><geom type="capsule" size="0.03" fromto="0 0 0.03 0 0 0.35"/>
   <body name="fore" pos="0 0 0.35">
    <joint name="elbow" range="-2.4 2.4"/><geom type="capsule" size="0.025" fromto="0 0 0 0 0 0.3"/>
    <body name="wrist" pos="0 0 0.3">
     <joint name="tilt" range="-2 2"/><geom type="capsule" size="0.02" fromto="0 0 0 0 0 0.07"/>
     <body name="palm" pos="0 0 0.09">
      <joint name="roll" axis="0 0 1" range="-3 3"/><geom type="box" size="0.02 0.05 0.015" pos="0 0 0.02"/>
      
<body name="left" pos="0 0.008 0.06"><joint name="left" class="finger" axis="0 1 0"/><geom class="finger"/></body>
<body name="right" pos="0 -0.008 0.06"><joint name="right" class="finger" axis="0 -1 0"/><geom class="finger"/>
</body>
</body></body></body></body></body></body><body name="wall" pos="-0.1 0.3 0.4"><geom type="box" size="0.5 0.03 0.4"/></body>
<body name="vase" pos="0.35 -0.35 0.2"><freejoint/><geom type="box" size="0.04 0.04 0.2" mass="0.4"/></body>
<body name="bar" pos="0.334 0 0.015"><freejoint/><geom type="box" size="0.14 0.015 0.015" mass="0.1"/></body>
</worldbody>
<actuator>
<position name="pan" joint="pan" kp="600" kv="60" forcerange="-60.0 60.0"/>
<position name="lift" joint="lift" kp="900" kv="90" forcerange="-90.0 90.0"/>
<position name="elbow" joint="elbow" kp="500" kv="50" forcerange="-50.0 50.0"/>
<position name="tilt" joint="tilt" kp="120" kv="12" forcerange="-12.0 12.0"/>
<position name="roll" joint="roll" kp="80" kv="8" forcerange="-8.0 8.0"/>
<position joint="left" kp="400" kv="10" forcerange="-20 20"/>
<position joint="right" kp="400" kv="10" forcerange="-20 20"/></actuator></mujoco>
