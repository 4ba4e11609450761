<?xml version="1.0"?>
<!-- The paper's planar arm: two uniform rods that move in the x-z plane. At q = 0 it lies along +x,
     and positive angles raise it. The paper gives no limits; these are ours. -->
<robot name="two_link">
  <material name="steel"><color rgba="0.25 0.28 0.33 1"/></material>
  <material name="blue"><color rgba="0.16 0.45 0.80 1"/></material>
  <material name="sky"><color rgba="0.45 0.70 0.92 1"/></material>

  <link name="base"/>

  <joint name="shoulder" type="revolute">
    <parent link="base"/>
    <child link="upper_arm"/>
    <axis xyz="0 -1 0"/>
    <limit lower="-0.5" upper="3.6416" effort="60" velocity="3.1416"/>
  </joint>

  <link name="upper_arm">
    <inertial>
      <origin xyz="0.125 0 0"/>
      <mass value="2"/>
      <inertia ixx="0.001225" iyy="0.011029" izz="0.011029" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <collision>
      <origin xyz="0.125 0 0" rpy="0 1.5707963267949 0"/>
      <geometry><cylinder radius="0.035" length="0.25"/></geometry>
    </collision>
    <visual>
      <origin xyz="0.125 0 0" rpy="0 1.5707963267949 0"/>
      <geometry><cylinder radius="0.035" length="0.25"/></geometry>
      <material name="blue"/>
    </visual>
    <visual>
      <geometry><sphere radius="0.036"/></geometry>
      <material name="steel"/>
    </visual>
  </link>

  <joint name="elbow" type="revolute">
    <parent link="upper_arm"/>
    <child link="forearm"/>
    <origin xyz="0.25 0 0"/>
    <axis xyz="0 -1 0"/>
    <limit lower="-2.7" upper="2.7" effort="30" velocity="3.1416"/>
  </joint>

  <link name="forearm">
    <inertial>
      <origin xyz="0.2 0 0"/>
      <mass value="3"/>
      <inertia ixx="0.001838" iyy="0.040919" izz="0.040919" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <collision>
      <origin xyz="0.2 0 0" rpy="0 1.5707963267949 0"/>
      <geometry><cylinder radius="0.035" length="0.4"/></geometry>
    </collision>
    <visual>
      <origin xyz="0.2 0 0" rpy="0 1.5707963267949 0"/>
      <geometry><cylinder radius="0.035" length="0.4"/></geometry>
      <material name="sky"/>
    </visual>
    <visual>
      <geometry><sphere radius="0.036"/></geometry>
      <material name="steel"/>
    </visual>
  </link>

  <joint name="tip_joint" type="fixed">
    <parent link="forearm"/>
    <child link="tip"/>
    <origin xyz="0.4 0 0"/>
  </joint>

  <link name="tip"/>
</robot>
