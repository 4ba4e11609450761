<?xml version="1.0"?>
<!-- A ball on three slides, with two balls for fingers. -->
<robot name="tongs">
  <link name="base"/>
  <link name="bridge">
    <inertial><mass value="1"/><inertia ixx=".01" iyy=".01" izz=".01" ixy="0" ixz="0" iyz="0"/></inertial>
  </link>
  <link name="carriage">
    <inertial><mass value="1"/><inertia ixx=".01" iyy=".01" izz=".01" ixy="0" ixz="0" iyz="0"/></inertial>
  </link>
  <link name="palm">
    <inertial><mass value="1"/><inertia ixx=".01" iyy=".01" izz=".01" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><sphere radius="0.02"/></geometry></collision>
  </link>
  <link name="left">
    <inertial><mass value="1"/><inertia ixx=".01" iyy=".01" izz=".01" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><sphere radius="0.01"/></geometry></collision>
  </link>
  <link name="right">
    <inertial><mass value="1"/><inertia ixx=".01" iyy=".01" izz=".01" ixy="0" ixz="0" iyz="0"/></inertial>
    <collision><geometry><sphere radius="0.01"/></geometry></collision>
  </link>
  <joint name="x" type="prismatic">
    <parent link="base"/><child link="bridge"/><origin xyz="0 0 0"/><axis xyz="1 0 0"/>
    <limit lower="-0.5" upper="0.5" effort="100" velocity="1"/>
  </joint>
  <joint name="y" type="prismatic">
    <parent link="bridge"/><child link="carriage"/><origin xyz="0 0 0"/><axis xyz="0 1 0"/>
    <limit lower="-0.5" upper="0.5" effort="100" velocity="1"/>
  </joint>
  <joint name="z" type="prismatic">
    <parent link="carriage"/><child link="palm"/><origin xyz="0 0 0"/><axis xyz="0 0 1"/>
    <limit lower="-0.5" upper="0.5" effort="100" velocity="1"/>
  </joint>
  <joint name="grip" type="prismatic">
    <parent link="palm"/><child link="left"/><origin xyz="0 0.01 -0.06"/><axis xyz="0 1 0"/>
    <limit lower="0" upper="0.04" effort="100" velocity="0.1"/>
  </joint>
  <joint name="follower" type="prismatic">
    <parent link="palm"/><child link="right"/><origin xyz="0 -0.01 -0.06"/><axis xyz="0 -1 0"/>
    <limit lower="0" upper="0.04" effort="100" velocity="0.1"/><mimic joint="grip"/>
  </joint>
</robot>
