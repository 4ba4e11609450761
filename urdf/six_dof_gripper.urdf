<?xml version="1.0"?>
<!-- The arm of six_dof.urdf, with a parallel gripper that opens to 8 cm in place of its tool.
     At q = 0 it points straight up. The inertias are those of the shapes as uniform solids. -->
<robot name="six_dof_gripper">
  <material name="steel"><color rgba="0.22 0.24 0.28 1"/></material>
  <material name="shell"><color rgba="0.93 0.94 0.95 1"/></material>
  <material name="alloy"><color rgba="0.66 0.69 0.74 1"/></material>
  <material name="cap"><color rgba="0.10 0.52 0.62 1"/></material>
  <material name="accent"><color rgba="0.95 0.45 0.15 1"/></material>

  <link name="base">
    <inertial>
      <origin xyz="0 0 0.025"/>
      <mass value="4.0"/>
      <inertia ixx="0.006458" iyy="0.006458" izz="0.011250" ixy="0" ixz="0" iyz="0.000000"/>
    </inertial>
    <collision>
      <origin xyz="0 0 0.025" rpy="0 0 0"/>
      <geometry><cylinder radius="0.075" length="0.05"/></geometry>
    </collision>
    <visual>
      <origin xyz="0 0 0.025" rpy="0 0 0"/>
      <geometry><cylinder radius="0.075" length="0.05"/></geometry>
      <material name="steel"/>
    </visual>
  </link>

  <joint name="shoulder_pan_joint" type="revolute">
    <parent link="base"/>
    <child link="shoulder"/>
    <origin xyz="0 0 0.1625"/>
    <axis xyz="0 0 1"/>
    <limit lower="-3.1416" upper="3.1416" effort="150" velocity="3.1416"/>
    <dynamics friction="2"/>
  </joint>

  <link name="shoulder">
    <inertial>
      <origin xyz="0 0 -0.024"/>
      <mass value="3.7"/>
      <inertia ixx="0.012773" iyy="0.012773" izz="0.006660" ixy="0" ixz="0" iyz="0.000000"/>
    </inertial>
    <collision>
      <origin xyz="0 0 -0.024" rpy="0 0 0"/>
      <geometry><cylinder radius="0.06" length="0.175"/></geometry>
    </collision>
    <visual>
      <origin xyz="0 0 -0.032" rpy="0 0 0"/>
      <geometry><cylinder radius="0.06" length="0.159"/></geometry>
      <material name="shell"/>
    </visual>
    <visual>
      <origin xyz="0 0 0.0555" rpy="0 0 0"/>
      <geometry><cylinder radius="0.058" length="0.016"/></geometry>
      <material name="cap"/>
    </visual>
  </link>

  <joint name="shoulder_lift_joint" type="revolute">
    <parent link="shoulder"/>
    <child link="upper_arm"/>
    <origin xyz="0 0 0"/>
    <axis xyz="0 1 0"/>
    <limit lower="-2.0" upper="2.0" effort="150" velocity="3.1416"/>
    <dynamics friction="2"/>
  </joint>

  <link name="upper_arm">
    <inertial>
      <origin xyz="0 0.1321 0.197"/>
      <mass value="8.1"/>
      <inertia ixx="0.255183" iyy="0.252348" izz="0.013883" ixy="0" ixz="0" iyz="-0.000261"/>
    </inertial>
    <collision>
      <origin xyz="0 0.13 0" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.06" length="0.135"/></geometry>
    </collision>
    <collision>
      <origin xyz="0 0.135 0.2125" rpy="0 0 0"/>
      <geometry><cylinder radius="0.043" length="0.33"/></geometry>
    </collision>
    <collision>
      <origin xyz="0 0.13 0.425" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.055" length="0.125"/></geometry>
    </collision>
    <visual>
      <origin xyz="0 0.122 0" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.06" length="0.119"/></geometry>
      <material name="shell"/>
    </visual>
    <visual>
      <origin xyz="0 0.1895 0" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.058" length="0.016"/></geometry>
      <material name="cap"/>
    </visual>
    <visual>
      <origin xyz="0 0.135 0.2125" rpy="0 0 0"/>
      <geometry><cylinder radius="0.043" length="0.33"/></geometry>
      <material name="alloy"/>
    </visual>
    <visual>
      <origin xyz="0 0.122 0.425" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.055" length="0.109"/></geometry>
      <material name="shell"/>
    </visual>
    <visual>
      <origin xyz="0 0.1845 0.425" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.053" length="0.016"/></geometry>
      <material name="cap"/>
    </visual>
  </link>

  <joint name="elbow_joint" type="revolute">
    <parent link="upper_arm"/>
    <child link="forearm"/>
    <origin xyz="0 0 0.425"/>
    <axis xyz="0 1 0"/>
    <limit lower="-2.9" upper="2.9" effort="150" velocity="3.1416"/>
    <dynamics friction="2"/>
  </joint>

  <link name="forearm">
    <inertial>
      <origin xyz="0 0.011 0.172"/>
      <mass value="2.8"/>
      <inertia ixx="0.068659" iyy="0.068256" izz="0.002889" ixy="0" ixz="0" iyz="0.000620"/>
    </inertial>
    <collision>
      <origin xyz="0 0.015 0" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.052" length="0.1"/></geometry>
    </collision>
    <collision>
      <origin xyz="0 0.008 0.2" rpy="0 0 0"/>
      <geometry><cylinder radius="0.035" length="0.33"/></geometry>
    </collision>
    <collision>
      <origin xyz="0 0.012 0.392" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.04" length="0.1"/></geometry>
    </collision>
    <visual>
      <origin xyz="0 0.023 0" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.052" length="0.084"/></geometry>
      <material name="shell"/>
    </visual>
    <visual>
      <origin xyz="0 -0.027 0" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.05" length="0.016"/></geometry>
      <material name="cap"/>
    </visual>
    <visual>
      <origin xyz="0 0.008 0.2" rpy="0 0 0"/>
      <geometry><cylinder radius="0.035" length="0.33"/></geometry>
      <material name="alloy"/>
    </visual>
    <visual>
      <origin xyz="0 0.02 0.392" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.04" length="0.084"/></geometry>
      <material name="shell"/>
    </visual>
    <visual>
      <origin xyz="0 -0.03 0.392" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.038" length="0.016"/></geometry>
      <material name="cap"/>
    </visual>
  </link>

  <joint name="wrist_1_joint" type="revolute">
    <parent link="forearm"/>
    <child link="wrist_1"/>
    <origin xyz="0 0 0.392"/>
    <axis xyz="0 1 0"/>
    <limit lower="-3.1416" upper="3.1416" effort="28" velocity="3.1416"/>
    <dynamics friction="0.4"/>
  </joint>

  <link name="wrist_1">
    <inertial>
      <origin xyz="0 0.1214 -0.0023"/>
      <mass value="1.35"/>
      <inertia ixx="0.001982" iyy="0.001454" izz="0.001535" ixy="0" ixz="0" iyz="0.000036"/>
    </inertial>
    <collision>
      <origin xyz="0 0.133 -0.003" rpy="0 0 0"/>
      <geometry><cylinder radius="0.04" length="0.1"/></geometry>
    </collision>
    <collision>
      <origin xyz="0 0.085 0" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.034" length="0.044"/></geometry>
    </collision>
    <visual>
      <origin xyz="0 0.133 0.005" rpy="0 0 0"/>
      <geometry><cylinder radius="0.04" length="0.084"/></geometry>
      <material name="shell"/>
    </visual>
    <visual>
      <origin xyz="0 0.133 -0.045" rpy="0 0 0"/>
      <geometry><cylinder radius="0.038" length="0.016"/></geometry>
      <material name="cap"/>
    </visual>
    <visual>
      <origin xyz="0 0.085 0" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.034" length="0.044"/></geometry>
      <material name="alloy"/>
    </visual>
  </link>

  <joint name="wrist_2_joint" type="revolute">
    <parent link="wrist_1"/>
    <child link="wrist_2"/>
    <origin xyz="0 0.133 0"/>
    <axis xyz="0 0 1"/>
    <limit lower="-3.1416" upper="3.1416" effort="28" velocity="3.1416"/>
    <dynamics friction="0.4"/>
  </joint>

  <link name="wrist_2">
    <inertial>
      <origin xyz="0 0.0023 0.1043"/>
      <mass value="1.3"/>
      <inertia ixx="0.001855" iyy="0.001421" izz="0.001407" ixy="0" ixz="0" iyz="-0.000032"/>
    </inertial>
    <collision>
      <origin xyz="0 0.003 0.115" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.04" length="0.1"/></geometry>
    </collision>
    <collision>
      <origin xyz="0 0 0.069" rpy="0 0 0"/>
      <geometry><cylinder radius="0.034" length="0.042"/></geometry>
    </collision>
    <visual>
      <origin xyz="0 0.011 0.115" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.04" length="0.084"/></geometry>
      <material name="shell"/>
    </visual>
    <visual>
      <origin xyz="0 -0.039 0.115" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.038" length="0.016"/></geometry>
      <material name="cap"/>
    </visual>
    <visual>
      <origin xyz="0 0 0.069" rpy="0 0 0"/>
      <geometry><cylinder radius="0.034" length="0.042"/></geometry>
      <material name="alloy"/>
    </visual>
  </link>

  <joint name="wrist_3_joint" type="revolute">
    <parent link="wrist_2"/>
    <child link="wrist_3"/>
    <origin xyz="0 0 0.115"/>
    <axis xyz="0 1 0"/>
    <limit lower="-3.1416" upper="3.1416" effort="28" velocity="3.1416"/>
    <dynamics friction="0.4"/>
  </joint>

  <link name="wrist_3">
    <inertial>
      <origin xyz="0 0.102 0"/>
      <mass value="0.8"/>
      <inertia ixx="0.000560" iyy="0.000790" izz="0.001030" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <collision>
      <origin xyz="0 0.075 0" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.032" length="0.04"/></geometry>
    </collision>
    <visual>
      <origin xyz="0 0.075 0" rpy="1.5707963267949 0 0"/>
      <geometry><cylinder radius="0.032" length="0.04"/></geometry>
      <material name="steel"/>
    </visual>
    <collision>
      <origin xyz="0 0.115 0"/>
      <geometry><box size="0.11 0.04 0.04"/></geometry>
    </collision>
    <visual>
      <origin xyz="0 0.115 0"/>
      <geometry><box size="0.11 0.04 0.04"/></geometry>
      <material name="alloy"/>
    </visual>
  </link>

  <joint name="finger_joint" type="prismatic">
    <parent link="wrist_3"/>
    <child link="left_finger"/>
    <origin xyz="0 0.135 0"/>
    <axis xyz="1 0 0"/>
    <limit lower="0" upper="0.04" effort="30" velocity="0.2"/>
  </joint>

  <link name="left_finger">
    <inertial>
      <origin xyz="0.006 0.035 0"/>
      <mass value="0.05"/>
      <inertia ixx="0.0000228" iyy="0.0000030" izz="0.0000210" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <collision>
      <origin xyz="0.006 0.035 0"/>
      <geometry><box size="0.012 0.07 0.024"/></geometry>
    </collision>
    <visual>
      <origin xyz="0.006 0.035 0"/>
      <geometry><box size="0.012 0.07 0.024"/></geometry>
      <material name="accent"/>
    </visual>
  </link>

  <joint name="right_finger_joint" type="prismatic">
    <parent link="wrist_3"/>
    <child link="right_finger"/>
    <origin xyz="0 0.135 0"/>
    <axis xyz="-1 0 0"/>
    <limit lower="0" upper="0.04" effort="30" velocity="0.2"/>
    <mimic joint="finger_joint"/>
  </joint>

  <link name="right_finger">
    <inertial>
      <origin xyz="-0.006 0.035 0"/>
      <mass value="0.05"/>
      <inertia ixx="0.0000228" iyy="0.0000030" izz="0.0000210" ixy="0" ixz="0" iyz="0"/>
    </inertial>
    <collision>
      <origin xyz="-0.006 0.035 0"/>
      <geometry><box size="0.012 0.07 0.024"/></geometry>
    </collision>
    <visual>
      <origin xyz="-0.006 0.035 0"/>
      <geometry><box size="0.012 0.07 0.024"/></geometry>
      <material name="accent"/>
    </visual>
  </link>

  <!-- Between the fingers, where the middle of a grasped thing belongs. -->
  <joint name="tip_joint" type="fixed">
    <parent link="wrist_3"/>
    <child link="tip"/>
    <origin xyz="0 0.195 0"/>
  </joint>

  <link name="tip"/>
</robot>
